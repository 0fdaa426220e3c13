"""The likelihood as machine code: the vector type, the score kernel, its data layout and the code cache."""
