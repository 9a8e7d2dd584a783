"""The observers of a batch: Back and Forth Nudging, and the forward observer."""
