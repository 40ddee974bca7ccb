"""Choose a mix of the experts' opinions.

The experts' opinions of labelled rows and of their twins come in. The weights with the least
squared error within a budget go out.
"""
