"""Publishing a recording as if its sensors were live."""
