//! The key that a base station shares with its UEs, and the randomness that the handshake needs.

use std::fmt;

use blake2::{Blake2s256, Digest};
use padsm_common::error::{Error, Result};
use padsm_common::math::{Random, random};
use rand::Rng;

/// The id of the link layer's random number stream, which keeps it independent of the emulated channel's
/// streams.
const STREAM: u64 = 104;

/// A 256-bit pre-shared key. `Debug` shows only its fingerprint.
#[derive(Clone, PartialEq, Eq)]
pub struct Key([u8; 32]);

impl Key {
    pub fn generate(entropy: &mut Entropy) -> Result<Self> {
        entropy.bytes().map(Self)
    }

    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The secret itself. It belongs in the key file and nowhere else.
    pub fn secret(&self) -> &[u8; 32] {
        &self.0
    }

    /// A short hash by which people compare two keys. It does not reveal the key.
    pub fn fingerprint(&self) -> String {
        let hash = Blake2s256::new().chain_update(b"padsm key fingerprint").chain_update(self.0).finalize();
        Vec::from_iter(hash[..8].chunks(2).map(|pair| format!("{:02x}{:02x}", pair[0], pair[1]))).join("-")
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "Key({})", self.fingerprint())
    }
}

/// Where an end gets its random numbers.
pub enum Entropy {
    /// The operating system. Every end on a radio uses it.
    System,
    /// A seeded generator, so that an emulated run is reproducible. Keys made from it are not secret.
    Seeded(Random),
}

impl Entropy {
    /// A seeded generator for one end of an emulated run. Each end needs its own `end` number.
    pub fn seeded(seed: u64, end: u64) -> Self {
        Self::Seeded(random(seed, &[STREAM, end]))
    }

    pub(crate) fn bytes<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        match self {
            Self::Seeded(random) => random.fill_bytes(&mut bytes),
            Self::System => getrandom::fill(&mut bytes).map_err(|error| {
                Error::io("cannot get random numbers")(std::io::Error::other(error.to_string()))
            })?,
        }
        Ok(bytes)
    }
}

/// One end's pre-shared key, if it has one, and its source of randomness.
pub struct Credentials {
    /// With `None` the link is open: neither encrypted nor authenticated.
    pub key: Option<Key>,
    /// The name of the key's file, for error messages.
    pub key_file: String,
    pub entropy: Entropy,
}

impl Credentials {
    /// The error message for a `peer` whose key does not match this end's, with the fix.
    pub(crate) fn mismatch(&self, peer: &str, peer_has_key: bool) -> String {
        match (&self.key, peer_has_key) {
            (Some(key), true) => format!(
                "heard a {peer} with another key; if it is yours, copy {} over its key file, so that `padsm key` \
                 shows {} on both computers",
                self.key_file,
                key.fingerprint()
            ),
            (Some(_), false) => {
                format!(
                    "heard a {peer} that runs with --open; if it is yours, give --open to both ends or to neither"
                )
            }
            (None, _) => format!(
                "heard a {peer} that uses a key; if it is yours, give --open to both ends or to neither"
            ),
        }
    }
}
