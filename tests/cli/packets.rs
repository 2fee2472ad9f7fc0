//! `link --udp` and `link --tun`: packets through the emulator.

use std::net::UdpSocket;
use std::process::Command;
use std::time::Duration;

use crate::sandbox::{Run, Sandbox, interrupt};

/// A UDP application at one end of the link, and the port on which that end of padsm listens.
pub struct Host {
    socket: UdpSocket,
    port: u16,
}

impl Host {
    pub fn new() -> Self {
        let [socket, free] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        Self { socket, port: free.local_addr().unwrap().port() }
    }

    pub fn flag(&self) -> String {
        format!("--udp {},{}", self.port, self.socket.local_addr().unwrap())
    }

    /// Whether the datagram `expected` arrives within a short time, from the port that accepts replies.
    fn gets(&self, expected: &[u8]) -> bool {
        let mut buffer = [0; 4096];
        std::iter::from_fn(|| {
            let (size, source) = self.socket.recv_from(&mut buffer).ok()?;
            Some(buffer[..size] == *expected && source.port() == self.port)
        })
        .any(|is_it| is_it)
    }
}

/// Sends a multi-frame datagram in each direction, retrying until the link is up and it arrives.
#[track_caller]
pub fn exchange(hosts: &[Host; 2], mark: u8) {
    let datagram = Vec::from_iter((0..2000).map(|index| (index % 251) as u8 ^ mark));
    for (from, to) in [(&hosts[0], &hosts[1]), (&hosts[1], &hosts[0])] {
        let arrives = |attempt: u32| {
            if attempt.is_multiple_of(5) {
                from.socket.send_to(&datagram, ("127.0.0.1", from.port)).unwrap();
            }
            to.gets(&datagram)
        };
        assert!((0..1200).any(arrives), "datagram {mark} never arrived");
    }
}

#[test]
fn datagrams_cross_both_ways_until_ctrl_c_and_the_view_shows_them() {
    let (sandbox, hosts) = (Sandbox::new(), [Host::new(), Host::new()]);
    let flags = "--symbol-rate 500k --set packets.uplink_psk=8 --screenshot view.svg --frame-log log --json";
    let link = sandbox.start(&format!("link {} {} {flags}", hosts[0].flag(), hosts[1].flag()));
    exchange(&hosts, 0);
    let run = interrupt(link).exits(0);
    let result = run.json();
    for way in [&result["downlink"], &result["uplink"]] {
        assert!(
            way["packets"].as_u64() > Some(0) && way["bytes"] == 2000 * way["packets"].as_u64().unwrap(),
            "{result}"
        );
    }
    assert!(
        result["downlink"]["mean_delay_s"].as_f64() > Some(0.008) && !run.stderr.contains("no effect"),
        "{result}"
    );
    let view = String::from_utf8(sandbox.read("view.svg")).unwrap();
    let letters = view.split("&#").filter_map(|rest| char::from_u32(rest.split(';').next()?.parse().ok()?));
    let text = String::from_iter(letters);
    assert!(["Downlink", "Uplink", "delay", "dropped"].iter().all(|word| text.contains(word)), "{text}");
    assert!(!sandbox.read("log").is_empty());
}

#[test]
fn what_cannot_carry_packets_is_refused_with_its_cause() {
    let (sandbox, host) = (Sandbox::new(), Host::new());
    let (both, taken) =
        (format!("{} {}", host.flag(), Host::new().flag()), host.socket.local_addr().unwrap());
    for (arguments, message) in [
        ("link --tun one", "two names"),
        ("link --tun a,a", "give each its own"),
        ("link --tun a;b,c", "cannot name an interface"),
        ("link --tun sixteen-letters-,c", "up to 15"),
        ("link --udp 5000,5001", "twice"),
        ("link --udp 5000 --udp 6000", "is not LISTEN,FORWARD"),
        ("link --udp 5000,5000 --udp 6000,6001", "back over the air"),
        (&format!("link --udp {taken},1 --udp 2,3"), "cannot listen on"),
        (&format!("link {both} --set geometry.users=[[1,3,1],[9,3,1]]"), "once for each of the 2 users"),
        ("link --tun a,b --input in", "cannot be used with"),
        ("link --tun a,b --device driver=none", "cannot be used with"),
        ("bs --device driver=none", "--tun"),
        ("bs --device driver=none --tun a --input in", "cannot be used with"),
        ("ue --device driver=none --tun a --output out", "cannot be used with"),
    ] {
        sandbox.run(arguments).exits(2).says(message);
    }
    sandbox.run("link --frames 1 --set packets.repeats=1").exits(0).says("a link that carries packets");
}

#[cfg(target_os = "linux")]
#[test]
fn pings_cross_between_four_tun_interfaces_and_a_user_without_the_right_is_told_how_to_get_it() {
    let run = |command: &mut Command| command.output().map(Run::from);
    let isolated = || {
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--net"]);
        command
    };
    if !run(isolated().args("ip tuntap add mode tun".split(' '))).is_ok_and(|run| run.status == 0) {
        return eprintln!("skipped: this machine cannot make a TUN interface in a network namespace");
    }
    let (padsm, demo) =
        (env!("CARGO_BIN_EXE_padsm"), concat!(env!("CARGO_MANIFEST_DIR"), "/examples/packets/demo.sh"));
    let text = run(isolated().args([demo, "--quick"]).env("PADSM", padsm)).unwrap().exits(0).text();
    assert!(text.matches(" 5 received").count() == 7 && text.contains("User 3"), "{text}");

    // A nested user namespace has no rights over this network namespace, so creating a TUN interface must
    // fail there.
    let powerless = run(isolated().args(["unshare", "--user", padsm, "link", "--tun", "bs0,ue0"])).unwrap();
    powerless.exits(2).says("sudo ip tuntap add dev bs0 mode tun");
}
