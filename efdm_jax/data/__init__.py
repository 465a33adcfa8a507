"""From rows to sets: the collection, cleaning, the window, the split, and the synthetic process."""
