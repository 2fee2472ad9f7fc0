//! Tests how the commands that need a radio fail when there is none.

use crate::sandbox::Sandbox;

#[test]
fn a_device_that_cannot_be_opened_is_explained() {
    let (status, advice) =
        if cfg!(feature = "soapy") { (1, "SoapySDRUtil --find") } else { (2, "--features soapy") };
    for command in ["tx --nt 1", "rx", "beacon", "sweep --switch gpio", "probe", "calibrate --switch gpio"] {
        Sandbox::new().run(&format!("{command} --device driver=absent")).exits(status).says(advice);
    }
}

#[test]
fn the_emulated_beacon_is_heard_through_the_tap_that_a_sweep_puts_first() {
    let sandbox = Sandbox::new();
    let beacon = sandbox.run("beacon --env canyon --json").exits(0).json();
    assert_eq!(beacon["strongest_tap"], sandbox.run("sweep --env canyon --json").json()["tap_order"][0]);
    assert_eq!(sandbox.run("beacon --power-dbm -90 --json").exits(0).json()["heard"], false);
}

#[test]
fn each_hardware_flowgraph_also_works_in_the_emulator() {
    for name in ["b210-gpio", "x310-sequencer", "x310-50", "pluto-sequencer", "pluto-in-band"] {
        let sandbox = Sandbox::new();
        sandbox.run(&format!("init {name} --output link.toml")).exits(0);
        sandbox.run("link link.toml --frames 5").exits(0);
    }
}
