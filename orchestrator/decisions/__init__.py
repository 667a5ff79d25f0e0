"""From estimates to decisions: precision, comparisons, sensitivity and searches."""
