"""What each release promised. These programs and stores are never edited to fit a later version."""
