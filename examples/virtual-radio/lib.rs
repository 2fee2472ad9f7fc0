//! Builds the library as a static archive for `src/virtual_radio/driver.cpp` to link with. `build.sh` makes
//! the SoapySDR plugin from the two.

use padsm as _;
