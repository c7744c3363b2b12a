"""SIP transactions, dialogs and digest, and a registrar and proxy."""
