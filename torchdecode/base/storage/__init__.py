"""Files that torchdecode writes for itself: mapped arrays and the cache folder."""
