"""Reading and writing: tables of samples, StochOptFormat, LP files, saved policies and reports."""
