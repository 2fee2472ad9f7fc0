//! The library as an archive for `src/virtual_radio/driver.cpp` to link with. `build.sh` makes the plugin from the two.

use padsm as _;
