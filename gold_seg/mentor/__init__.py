"""A frozen foundation model that has learnt the classes of a segmentor, and what is done with its answers."""
