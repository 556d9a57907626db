"""Words, figures and pages made from finished comparisons."""
