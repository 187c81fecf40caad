"""Files as people save them: bytes (`source`), then `text` or another `grid`, then `numbers`."""
