//! The processes that make up a stack, and how to start each.

use std::time::Duration;

use scaler_config::{
    Error, GuiConfig, LaunchConfig, LogFormat, ManagerConfig, ManagerKind, Mode, NativeConfig, SchedulerConfig, Stack,
    StorageConfig,
};
use scaler_protocol::Address;

use crate::directions;

/// The name on the launcher's own lines.
pub const LAUNCHER: &str = "scaler";

/// What a process is for. Roles start in this order, each once the one before is ready, and stop in the reverse.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Role {
    Storage,
    Scheduler,
    Gui,
    Manager,
}

impl Role {
    pub fn command(self) -> &'static str {
        match self {
            Self::Storage => StorageConfig::COMPONENT.command,
            Self::Scheduler => SchedulerConfig::COMPONENT.command,
            Self::Gui => GuiConfig::COMPONENT.command,
            Self::Manager => ManagerConfig::COMPONENT.command,
        }
    }
}

/// One process of a stack.
pub struct Member {
    /// The prefix of its lines.
    pub name: String,
    pub role: Role,
    /// Its whole configuration, so that a restart is not changed by an edit to the file.
    pub arguments: Vec<String>,
    /// The part of it that must stay off a command line, as environment variables.
    pub secrets: Vec<(&'static str, String)>,
    pub log_format: LogFormat,
    /// How long it lets tasks run after it is told to stop.
    pub drain_timeout: Duration,
    /// What it will do, for people.
    pub summary: String,
}

#[derive(Default)]
pub struct Plan {
    pub members: Vec<Member>,
    /// How to use the stack, a line each.
    pub directions: Vec<String>,
}

impl Plan {
    /// Every section but `[top]`, which needs a terminal to itself.
    pub fn of(stack: &Stack) -> Result<Self, Error> {
        let mut plan = Self::default();
        let lines = &stack.command_lines;
        for (storage, arguments) in stack.object_storage_server.iter().zip(lines.of(StorageConfig::COMPONENT)) {
            let summary = format!("listens on {}", storage.bind_address);
            plan.add("storage", Role::Storage, arguments, storage.logging.log_format, summary);
        }
        for (scheduler, arguments) in stack.scheduler.iter().zip(lines.of(SchedulerConfig::COMPONENT)) {
            plan.add_scheduler(scheduler, arguments)?;
        }
        for (manager, arguments) in stack.worker_managers.iter().zip(lines.of(ManagerConfig::COMPONENT)) {
            plan.add_manager(manager, arguments)?;
        }
        for (gui, arguments) in stack.gui.iter().zip(lines.of(GuiConfig::COMPONENT)) {
            plan.add_gui(gui, arguments)?;
        }
        Ok(plan)
    }

    pub fn add_scheduler(&mut self, scheduler: &SchedulerConfig, arguments: &[String]) -> Result<(), Error> {
        let storage = match &scheduler.object_storage_address {
            Some(address) => format!("the storage at {}", dialled(address, "the scheduler")?),
            None => "its own storage".into(),
        };
        let summary = format!("listens on {}, with {storage}", scheduler.bind_address);
        self.add("scheduler", Role::Scheduler, arguments, scheduler.logging.log_format, summary);
        self.directions.extend(directions::to_scheduler(scheduler, &directions::host_name()));
        Ok(())
    }

    pub fn add_manager(&mut self, manager: &ManagerConfig, arguments: &[String]) -> Result<(), Error> {
        let fixed = matches!(manager.kind, ManagerKind::Native(NativeConfig { mode: Mode::Fixed, .. }));
        let workers = match manager.worker_limit() {
            Some(count) => {
                format!("{}{count} worker{}", if fixed { "" } else { "up to " }, if count == 1 { "" } else { "s" })
            }
            None => "any number of workers".into(),
        };
        let scheduler = dialled(&manager.scheduler_address, "a manager")?;
        let name = manager.name().unwrap_or("manager");
        let summary = format!("runs {workers} for {scheduler}");
        let member = self.add(name, Role::Manager, arguments, manager.logging.log_format, summary);
        member.drain_timeout = manager.drain_timeout;
        if let ManagerKind::Launching(launching) = &manager.kind {
            member.drain_timeout += LaunchConfig::CLEAN_UP_TIMEOUT;
            member.secrets.clone_from(&launching.secrets);
        }
        Ok(())
    }

    pub fn add_gui(&mut self, gui: &GuiConfig, arguments: &[String]) -> Result<(), Error> {
        let summary = format!("shows {} on http://{}", dialled(&gui.monitor_address, "the GUI")?, gui.web_address());
        self.add("gui", Role::Gui, arguments, gui.logging.log_format, summary);
        self.directions.push(directions::TO_GUI.into());
        Ok(())
    }

    /// How many characters the longest prefix has.
    pub fn name_width(&self) -> usize {
        self.members.iter().map(|member| member.name.chars().count()).fold(LAUNCHER.len(), usize::max)
    }

    /// The launcher writes JSON when all that it starts do, so that the whole output is JSON.
    pub fn log_format(&self) -> LogFormat {
        let all_json = self.members.iter().all(|member| member.log_format == LogFormat::Json);
        if all_json { LogFormat::Json } else { LogFormat::Text }
    }

    fn add(&mut self, stem: &str, role: Role, arguments: &[String], format: LogFormat, summary: String) -> &mut Member {
        let (mut name, mut number) = (stem.to_owned(), 1);
        while name == LAUNCHER || self.members.iter().any(|member| member.name == name) {
            number += 1;
            name = format!("{stem}-{number}");
        }
        let (arguments, index) = (arguments.to_vec(), self.members.len());
        self.members.push(Member {
            name,
            role,
            arguments,
            secrets: Vec::new(),
            log_format: format,
            drain_timeout: Duration::ZERO,
            summary,
        });
        &mut self.members[index]
    }
}

/// A server may ask for any free port, but another process cannot know which it got.
fn dialled<'a>(address: &'a Address, dialler: &str) -> Result<&'a Address, Error> {
    if address.port != 0 {
        return Ok(address);
    }
    Err(Error::new(format_args!("{dialler} cannot dial {address}: port 0 is whichever port is free"))
        .hint("give the server a port of its own, such as 2345"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(text: &str) -> Result<Plan, Error> {
        Plan::of(&Stack::from_text("stack.toml", text).unwrap())
    }

    #[test]
    fn every_section_but_top_gets_a_process_with_a_name_of_its_own() {
        let plan = plan(
            "top = {}
             gui = {}
             scheduler.bind_address = 'tcp://0.0.0.0:7000'
             object_storage_server.bind_address = 'tcp://0.0.0.0:7001'
             worker_manager = [
                 { type = 'baremetal_native', mode = 'fixed', max_task_concurrency = 1 },
                 { type = 'baremetal_native', max_task_concurrency = 3 },
                 { type = 'baremetal_native', max_task_concurrency = -1, worker_manager_id = 'scheduler' },
             ]",
        );

        let lines: Vec<_> = plan.unwrap().members.iter().map(|one| format!("{}: {}", one.name, one.summary)).collect();
        insta::assert_snapshot!(lines.join("\n"), @r"
        storage: listens on tcp://0.0.0.0:7001
        scheduler: listens on tcp://0.0.0.0:7000, with the storage at tcp://127.0.0.1:7001
        manager: runs 1 worker for tcp://127.0.0.1:7000
        manager-2: runs up to 3 workers for tcp://127.0.0.1:7000
        scheduler-2: runs any number of workers for tcp://127.0.0.1:7000
        gui: shows tcp://127.0.0.1:7002 on http://127.0.0.1:50001
        ");
    }

    #[test]
    fn any_free_port_will_do_until_another_section_must_dial_it() {
        let scheduler = "[scheduler]\nbind_address = 'tcp://127.0.0.1:0'\n";
        assert!(plan(scheduler).is_ok());

        let error = plan(&format!("{scheduler}[[worker_manager]]\ntype = 'baremetal_native'")).err().unwrap();
        insta::assert_snapshot!(error, @r"
        a manager cannot dial tcp://127.0.0.1:0: port 0 is whichever port is free
          hint: give the server a port of its own, such as 2345
        ");
    }
}
