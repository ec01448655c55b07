// A library that was written for size has its own settings here, in place of none.
#pragma once
