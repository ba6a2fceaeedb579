"""Numbers with units in a case file. They are checked and turned into SI before the file is read any further."""
