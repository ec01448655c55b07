// Stands in for the firmware's header: generated code needs no more than this under the harness.
#pragma once

#include <stdint.h>
#include <string.h>
