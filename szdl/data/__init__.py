"""From EEG files to training batches: readers, labels, datasets, preprocessing, caching, the DataModule."""
