"""The `migrate` commands. Each proposes changes to the overlays, and proves them by composing."""

from coordinator.app.commands.migrate import convert, copy, quarters, suggest
