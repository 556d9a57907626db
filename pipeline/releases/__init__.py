"""All that is known of earlier releases, so that their programs run and what they stored opens.

The releases are 72bfd2d and d3cd7ff. The rest of the code asks here, and knows only today's forms.
"""
