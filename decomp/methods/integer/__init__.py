"""Methods for problems with integer variables."""
