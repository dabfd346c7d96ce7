"""A site's share of the objective: a linear model on its rows, or a function of the user's own."""
