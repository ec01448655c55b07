// What the board says over the serial line, to a person and to `wp-run --port`.
#pragma once

namespace monitor {

// Prints a banner, and the result of running the model on a synthetic input.
void greet();

// Returns at once if nothing has come. Enter, in a serial monitor, greets again. Once wp-run is
// talking, this returns only after a quiet second, so call it as seldom as you like.
void serve();

}  // namespace monitor
