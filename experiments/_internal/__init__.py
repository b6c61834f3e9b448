"""Code that several scripts share. It may change in any release, and it imports only itself and the stages."""
