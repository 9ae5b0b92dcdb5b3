//! Checks that a manager offers no GPU that is hidden from it.
//!
//! Each worker is confined to its share by the same rules, in `python/scaler/_worker/devices.py`.

use std::{env, fs};

use scaler_protocol::Capability;

use crate::ManagerError;

/// The resource whose units are devices.
pub(crate) const GPU: &str = "gpu";

const CUDA: &str = "CUDA_VISIBLE_DEVICES";
/// AMD's driver shows the GPUs in this variable.
const ROCR: &str = "ROCR_VISIBLE_DEVICES";
/// HIP chooses among those that the driver shows by this variable, or else by CUDA's.
const HIP: &str = "HIP_VISIBLE_DEVICES";

/// How many GPUs this process can see.
struct Visible {
    count: usize,
    /// What says so, as an error gives it.
    source: String,
}

/// With no variable and no NVIDIA device to go by, any number may be offered.
pub(crate) fn check_offer(resources: &[Capability]) -> Result<(), ManagerError> {
    let Some(offer) = resources.iter().find(|resource| resource.name == GPU) else { return Ok(()) };
    match visible() {
        Some(Visible { count, source }) if offer.amount > count as i64 => {
            Err(ManagerError::HiddenGpus { offered: offer.amount, visible: count, cause: source })
        }
        _ => Ok(()),
    }
}

fn visible() -> Option<Visible> {
    let nvidia_devices = nvidia_device_count();
    if nvidia_devices > 0 {
        let present = Visible { count: nvidia_devices, source: "that is how many NVIDIA devices /dev has".into() };
        return Some(DeviceList::read(CUDA).map_or(present, |list| list.visible()));
    }

    match (DeviceList::read(ROCR), DeviceList::read(HIP).or_else(|| DeviceList::read(CUDA))) {
        (Some(shown), Some(chosen)) => Some(chosen.visible_among(&shown)),
        (shown, chosen) => shown.or(chosen).map(|list| list.visible()),
    }
}

fn nvidia_device_count() -> usize {
    let names = fs::read_dir("/dev").into_iter().flatten().flatten().map(|entry| entry.file_name());
    names.filter(|name| name.to_string_lossy().strip_prefix("nvidia").is_some_and(is_index)).count()
}

fn is_index(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_digit())
}

/// A variable that is set.
struct DeviceList {
    assignment: String,
    /// Indices and UUIDs. Anything else, such as -1, ends the list.
    names: Vec<String>,
}

impl DeviceList {
    fn read(variable: &str) -> Option<Self> {
        let value = env::var_os(variable)?.to_string_lossy().into_owned();
        let is_valid = |name: &&str| is_index(name) || name.starts_with("GPU-") || name.starts_with("MIG-");
        let names = value.split(',').map(str::trim).take_while(is_valid).map(String::from).collect();
        Some(Self { assignment: format!("{variable}={value:?}"), names })
    }

    fn visible(&self) -> Visible {
        Visible { count: self.names.len(), source: format!("it has {}", self.assignment) }
    }

    fn visible_among(&self, shown: &Self) -> Visible {
        // Slurm gives every vendor's variable the same list.
        if self.names == shown.names {
            return self.visible();
        }

        let is_shown = |name: &&String| match name.parse::<usize>() {
            Ok(index) => index < shown.names.len(),
            Err(_) => shown.names.contains(name),
        };
        Visible {
            count: self.names.iter().take_while(is_shown).count(),
            source: format!("it has {}, which chooses by position in {}", self.assignment, shown.assignment),
        }
    }
}
