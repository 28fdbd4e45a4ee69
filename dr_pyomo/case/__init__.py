"""Case files and the bundled examples."""
