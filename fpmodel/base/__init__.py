"""Array types, random streams, validators and warnings."""
