"""The moves of the search. Each makes its changes through `changes`, and knows nothing of the terms that price them."""
