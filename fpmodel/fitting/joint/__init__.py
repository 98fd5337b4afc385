"""The calls that fit several outcomes, and what they return."""
