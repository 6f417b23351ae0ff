"""Results as Arrow tables, under the input's own key names and types. Each column carries its comment."""
