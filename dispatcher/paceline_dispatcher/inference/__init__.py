"""`--api openai`: reads a request to a language model server, and names its class and the backends for it."""
