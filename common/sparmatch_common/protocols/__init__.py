"""The protocols, each behind two small interfaces: one for the clients and one for the broker."""
