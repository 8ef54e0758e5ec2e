"""The wiring between the engine and the recipes, which turns a request into its answer."""
