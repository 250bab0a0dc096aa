"""The settings and objects that users' options and arguments describe."""
