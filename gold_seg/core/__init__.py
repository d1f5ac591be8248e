"""The mathematics of adaptation. It knows nothing of mmseg or of files."""
