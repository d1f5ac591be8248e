"""Frames of a drive: folders, video, cameras, CarlaTTA and mmseg data sets. `opening` picks the reader."""
