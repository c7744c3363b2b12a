"""A seeded model of an LTE cell with eMBMS, and an in-memory IP network around it."""
