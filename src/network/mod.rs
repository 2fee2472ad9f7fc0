//! Opens the host interfaces through which packets enter and leave a link: a TUN interface, or UDP sockets.

#[cfg(target_os = "linux")]
mod drops;
mod tun;
mod udp;

use std::fmt;
use std::net::SocketAddr;

use padsm_common::error::{Error, Result};
use padsm_mac::application::Port;

/// The host interface from which one end of a link reads packets to send, and to which it writes received
/// packets.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Interface {
    /// IP packets, through the TUN interface of this name. It needs Linux and the feature `tun`.
    ///
    /// The interface is created if it does not exist. padsm gives it no address or route, and does not bring
    /// it up.
    Tun(String),
    /// UDP datagrams. Those that arrive at the first address are sent over the air, and those received over
    /// the air are forwarded to the second.
    Udp(SocketAddr, SocketAddr),
}

impl Interface {
    /// Parses `LISTEN,FORWARD`, as `--udp` does. A port without an address is on loopback.
    ///
    /// ```
    /// # use padsm::jobs::Interface;
    /// assert_eq!(Interface::udp("5000,[::1]:5001")?.to_string(), "UDP from 127.0.0.1:5000, and to [::1]:5001");
    /// # Ok::<(), padsm::Error>(())
    /// ```
    ///
    /// # Errors
    /// If `addresses` is not two ports or addresses with ports.
    pub fn udp(addresses: &str) -> Result<Self, Error> {
        udp::parse(addresses).map(|[listen, forward]| Self::Udp(listen, forward))
    }

    pub(crate) fn tun_name(&self) -> Option<&str> {
        if let Self::Tun(name) = self { Some(name) } else { None }
    }

    pub(crate) fn open(&self) -> Result<Box<dyn Port>> {
        match self {
            Self::Tun(name) => tun::open(name),
            Self::Udp(listen, forward) => udp::open(*listen, *forward),
        }
    }
}

impl fmt::Display for Interface {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Tun(name) => write!(formatter, "TUN interface {name}"),
            Self::Udp(listen, forward) => write!(formatter, "UDP from {listen}, and to {forward}"),
        }
    }
}
