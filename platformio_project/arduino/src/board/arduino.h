// That this file exists tells the code which it shares with the bare-metal firmware that Arduino is
// below. The macro ARDUINO would not do, as some TFLM libraries need it there too.
#pragma once
