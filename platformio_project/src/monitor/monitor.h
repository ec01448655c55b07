// What the board says over the serial line, to a person and to `wp-run --port`.
#pragma once

namespace monitor {

// Prints a banner, and the result of running the model on a synthetic input.
void greet();

// Handles one byte, if one has come. The USART holds just one, so call this at least every 80
// microseconds while wp-run is talking. Enter, in a serial monitor, greets again.
void serve();

}  // namespace monitor
