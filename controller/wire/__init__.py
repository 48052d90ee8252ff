"""The JSON and XML messages that are received and sent. It knows no socket, and no state of the site."""
