"""Images for classification. `opening` picks the reader."""
