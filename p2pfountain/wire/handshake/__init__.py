"""Opening a session: Noise, the hello and the welcome, and the handshakes in progress."""
