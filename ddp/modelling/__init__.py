"""From a user's stage function to the matrix forms that everything else works on."""
