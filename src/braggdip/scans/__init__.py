"""Read scans. Readers say what a file holds; `assemble` adds what the settings say."""
