//! A test fixture with a base station and a UE, on virtual radios that hear each other.

use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::Duration;

use serde_json::Value;

use crate::sandbox::{Run, Sandbox};

/// The folder of the plugin, which is built when the first test needs it.
pub static PLUGINS: LazyLock<String> = LazyLock::new(|| {
    let mut build = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/virtual-radio/build.sh"));
    // Remove Cargo's variables for this package, because they would make the nested build recompile some
    // dependencies.
    for (name, _) in std::env::vars()
        .filter(|(name, _)| name.starts_with("CARGO_PKG") || name.starts_with("CARGO_MANIFEST"))
    {
        build.env_remove(name);
    }
    build.arg("--all-features").args((!cfg!(debug_assertions)).then_some("--release"));
    Run::from(build.output().unwrap()).exits(0).text().trim().into()
});

/// A shipped flowgraph, and the virtual radio that it is for.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub flowgraph: &'static str,
    pub profile: &'static str,
    pub ue_profile: &'static str,
    pub switch: &'static str,
    /// The transmit gain to use: the middle of the radio's range.
    pub gain: u32,
    pub taps: &'static str,
    pub sps: f64,
    pub frame_bytes: usize,
}

pub const B210: Setup = Setup {
    flowgraph: "b210-gpio",
    profile: "b210",
    ue_profile: "b210",
    switch: "gpio",
    gain: 45,
    taps: "9,3,7,8",
    sps: 128.0,
    frame_bytes: 128,
};
pub const X310: Setup = Setup {
    flowgraph: "x310-sequencer",
    profile: "x310",
    ue_profile: "x310",
    switch: "sequencer",
    gain: 16,
    sps: 4.0,
    frame_bytes: 1000,
    ..B210
};
pub const X310_50: Setup = Setup { flowgraph: "x310-50", frame_bytes: 1500, ..X310 };
pub const X310_IN_BAND: Setup = Setup { flowgraph: "x310-in-band", switch: "in-band", ..X310_50 };
pub const PLUTO_SEQUENCER: Setup = Setup {
    flowgraph: "pluto-sequencer",
    profile: "pluto",
    ue_profile: "pluto",
    gain: 45,
    taps: "7,8",
    frame_bytes: 850,
    ..X310
};
pub const PLUTO_IN_BAND: Setup =
    Setup { flowgraph: "pluto-in-band", switch: "in-band", frame_bytes: 1500, ..PLUTO_SEQUENCER };
pub const B210_TO_PLUTO: Setup =
    Setup { flowgraph: "b210-to-pluto", ue_profile: "pluto", taps: "7,8", sps: 256.0, ..B210 };
pub const B210_SEQUENCER: Setup =
    Setup { flowgraph: "b210-sequencer", profile: "b210", taps: "3,7", ..PLUTO_SEQUENCER };
pub const SETUPS: [Setup; 4] = [B210, X310, PLUTO_SEQUENCER, PLUTO_IN_BAND];

/// The device argument for the channel that [`Bench::with_echoes`] writes.
pub const OFFICE: &str = ",flowgraph=office.toml";

pub struct Bench {
    pub sandbox: Sandbox,
    pub setup: Setup,
}

/// A background process that is killed on drop, so that it does not outlive a failed test.
pub struct Background(Option<Child>);

impl Background {
    pub fn child(&mut self) -> &mut Child {
        self.0.as_mut().unwrap()
    }

    pub fn wait(mut self) -> Run {
        self.0.take().unwrap().wait_with_output().unwrap().into()
    }

    pub fn interrupt(mut self) -> Run {
        crate::sandbox::interrupt(self.0.take().unwrap())
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if let Some(mut child) = self.0.take() {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

impl Bench {
    pub fn new(setup: Setup) -> Self {
        let sandbox = Sandbox::new();
        let shipped =
            Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("flowgraphs/{}.toml", setup.flowgraph));
        sandbox.write("link.toml", std::fs::read(shipped).unwrap());
        Self { sandbox, setup }
    }

    /// Like `new`, and also writes `office.toml`, a 50 Msym/s channel with echoes.
    pub fn with_echoes(setup: Setup) -> Self {
        let bench = Self::new(setup);
        let office = "version = 1\n[channel]\nechoes = \"auto\"\n[radio]\npower = \"15 dBm\"\n[switch]\nsettling = \"2 ns\"\n";
        bench.sandbox.write("office.toml", office);
        bench
    }

    /// Replaces pieces of the flowgraph's text.
    pub fn set(&self, changes: &[(&str, &str)]) {
        let text = String::from_utf8(self.sandbox.read("link.toml")).unwrap();
        assert!(changes.iter().all(|(old, _)| text.contains(old)));
        self.sandbox.write("link.toml", changes.iter().fold(text, |text, (old, new)| text.replace(old, new)));
    }

    pub fn start(&self, arguments: &str) -> Background {
        let mut command = self.sandbox.command(arguments);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        Background(Some(command.spawn().unwrap()))
    }

    /// Starts `command` on the radio that has the waveguide. `device` is appended to that radio's device
    /// arguments.
    pub fn base_station(&self, command: &str, device: &str, flags: &str) -> Background {
        let Setup { profile, switch, .. } = self.setup;
        let device = format!("driver=padsm,air=air,profile={profile},switch={switch},log=state{device}");
        self.start(&format!("{command} link.toml --json --device {device} --port air/sequencer {flags}"))
    }

    pub fn tx(&self, device: &str, flags: &str) -> Background {
        self.base_station(
            "tx",
            device,
            &format!("--gain {} --taps {} {flags}", self.setup.gain, self.setup.taps),
        )
    }

    /// Starts `rx`, `ue` or `beacon` on the UE, and waits until it is on the air.
    pub fn ue(&self, command: &str, device: &str, flags: &str) -> Background {
        let device = format!("driver=padsm,air=air,profile={}{device}", self.setup.ue_profile);
        let mut ue = self.start(&format!("{command} link.toml --json --device {device} {flags}"));
        self.wait_for(if command == "beacon" { "tx" } else { "rx" }, &mut ue);
        ue
    }

    /// Waits until a virtual radio has created a marker of this `kind`: it is listening (`rx`), sending
    /// (`tx`) or hung (`hang`). Also returns if `process` has ended.
    pub fn wait_for(&self, kind: &str, process: &mut Background) {
        let entries = || std::fs::read_dir(self.sandbox.path("air")).into_iter().flatten().flatten();
        while !entries().any(|entry| entry.path().extension().is_some_and(|end| end == kind))
            && process.child().try_wait().unwrap().is_none()
        {
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Sends a file of about this many frames, and gives the runs of `tx` and `rx`.
    pub fn transfer(&self, frames: usize, [tx_device, rx_device]: [&str; 2], tx_flags: &str) -> (Run, Run) {
        self.sandbox.input(frames * self.setup.frame_bytes - 17);
        let _ = std::fs::remove_file(self.sandbox.path("out"));
        let rx = self.ue("rx", rx_device, "--output out");
        let tx = self.tx(tx_device, &format!("--input in {tx_flags}")).wait();
        let rx = if tx.status == 0 { rx.wait() } else { rx.interrupt() };
        (tx, rx)
    }

    /// Sends a file of this many frames through `bs` and `ue`, checks the copy, and gives the report of `bs`.
    #[track_caller]
    pub fn two_way(&self, frames: usize, [bs_device, ue_device]: [&str; 2], bs_flags: &str) -> Value {
        let (input, gain) = (self.sandbox.input(frames * self.setup.frame_bytes), self.setup.gain);
        let ue = self.ue("ue", ue_device, &format!("--gain {gain} --output out"));
        let bs = self.base_station("bs", bs_device, &format!("--gain {gain} --input in {bs_flags}"));
        let report = bs.wait().exits(0).json();
        ue.wait().exits(0);
        assert!(self.sandbox.read("out") == input, "{:?}", self.setup);
        report
    }

    #[track_caller]
    pub fn assert_whole(&self, (tx, rx): (Run, Run)) -> (Value, Value) {
        let reports = (tx.exits(0).json(), rx.json());
        assert_eq!(rx.status, 0, "{:?}: {reports:?}", self.setup);
        assert!(self.sandbox.read("out") == self.sandbox.read("in"), "{:?}", self.setup);
        self.assert_left_safe();
        reports
    }

    /// Checks that each frame of the output is either right or zeros.
    #[track_caller]
    pub fn assert_nothing_wrong(&self) {
        let output =
            ["out", "out.partial"].iter().find_map(|name| std::fs::read(self.sandbox.path(name)).ok());
        let (input, output, size) =
            (self.sandbox.read("in"), output.unwrap_or_default(), self.setup.frame_bytes);
        assert!(output.len() <= input.len());
        assert!(
            output
                .chunks(size)
                .zip(input.chunks(size))
                .all(|(got, sent)| got == sent || got.iter().all(|&byte| byte == 0))
        );
    }

    /// Returns the state of the base station's virtual radio at the time it was closed.
    pub fn state(&self) -> Value {
        serde_json::from_slice(&self.sandbox.read("state")).unwrap()
    }

    #[track_caller]
    pub fn assert_left_safe(&self) {
        let state = self.state();
        assert!(state["transmitting"] == false && state["tap"].is_null(), "{:?}: {state}", self.setup);
    }
}
