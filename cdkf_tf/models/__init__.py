"""The classes that users build."""
