//! With the feature `virtual-radio`, compiles the virtual radio's SoapySDR driver into the library.

fn main() {
    println!("cargo::rerun-if-changed=src/virtual_radio/driver.cpp");
    #[cfg(feature = "virtual-radio")]
    {
        let soapy = pkg_config::Config::new()
            .cargo_metadata(false)
            .probe("SoapySDR")
            .expect("the virtual radio needs SoapySDR's headers; install libsoapysdr-dev and pkg-config");
        // No code refers to the driver, which registers itself, so the linker has to keep the whole archive.
        cc::Build::new()
            .cpp(true)
            .std("c++17")
            .opt_level(1)
            .includes(soapy.include_paths)
            .file("src/virtual_radio/driver.cpp")
            .link_lib_modifier("+whole-archive")
            .compile("virtual_radio_driver");
    }
}
