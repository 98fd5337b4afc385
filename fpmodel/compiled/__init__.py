"""The compiled inner loops. They release the GIL, so blocks of subjects run on threads."""
