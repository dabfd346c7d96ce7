"""Before the first round: agree on the schema, choose the scaling, and learn the constants."""
