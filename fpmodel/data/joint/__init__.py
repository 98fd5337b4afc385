"""Tables with several outcomes, and events that end a subject's rows."""
