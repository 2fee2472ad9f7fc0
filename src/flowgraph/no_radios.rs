//! Stubs for a build without SoapySDR. Every method that would open a radio returns an error that says how to
//! build with radio support.

use super::Flowgraph;
use padsm_common::cancel::Cancel;
use padsm_common::error::Result;
use padsm_hardware::rig::{RadioSink, RadioSource, Scanner, Transceiver, missing_feature};
use padsm_phy::chain::Receiver;

impl Flowgraph {
    pub(crate) fn radio_source(&self, _: &str) -> Result<RadioSource> {
        Err(missing_feature())
    }

    pub(crate) fn radio_receiver(&self, _: &RadioSource) -> Result<Receiver> {
        Err(missing_feature())
    }

    pub(crate) fn switch_name(&self) -> &'static str {
        "none"
    }

    pub(crate) fn is_paced(&self) -> bool {
        false
    }

    pub(crate) fn calibrates(&self) -> bool {
        false
    }

    pub(crate) fn has_switch(&self) -> bool {
        false
    }

    pub(crate) fn open_sink(&self, _: &str, _: &[usize], _: &Cancel) -> Result<RadioSink> {
        Err(missing_feature())
    }

    pub(crate) fn open_loop(
        &self,
        _: (&str, Option<&str>),
        _: &[usize],
        _: &Cancel,
    ) -> Result<(RadioSink, RadioSource)> {
        Err(missing_feature())
    }

    pub(crate) fn open_scanner(&self, _: &str, _: &Cancel) -> Result<Scanner> {
        Err(missing_feature())
    }

    pub(crate) fn open_transceiver(&self, _: &str, _: &[usize], _: &Cancel) -> Result<Transceiver> {
        Err(missing_feature())
    }
}
