"""The four counter algorithms of Azar, Ren and Vainstein (arXiv 2011.02017), as one mechanism."""
