//! A whole file: every section, and whether they agree with each other.

use std::path::Path;

use scaler_protocol::Address;

use crate::{
    COMPONENTS, Component, Error, GuiConfig, ManagerConfig, ManagerKind, SchedulerConfig, StorageConfig, TopConfig,
    WebAddress,
    error::{alternatives, quoted},
    listeners::Listeners,
    options::{Document, Options, Settings},
};

/// The components that a file describes.
#[derive(Clone, Debug, PartialEq)]
pub struct Stack {
    pub scheduler: Option<SchedulerConfig>,
    pub object_storage_server: Option<StorageConfig>,
    pub worker_managers: Vec<ManagerConfig>,
    pub top: Option<TopConfig>,
    pub gui: Option<GuiConfig>,
    pub command_lines: CommandLines,
}

/// For each section, the arguments that give its command the same configuration without the file.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct CommandLines(Vec<(&'static str, Vec<String>)>);

impl CommandLines {
    /// The arguments for each of a component's sections, in the file's order.
    pub fn of(&self, component: &Component) -> impl Iterator<Item = &[String]> {
        self.0.iter().filter(|(command, _)| *command == component.command).map(|(_, arguments)| &arguments[..])
    }
}

type Sections<T> = Vec<(T, Settings)>;

impl Stack {
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::from_document(&Document::read(path.as_ref())?)
    }

    /// Errors name the text by its label.
    pub fn from_text(label: &str, text: &str) -> Result<Self, Error> {
        Self::from_document(&Document::parse(label, text)?)
    }

    fn from_document(document: &Document) -> Result<Self, Error> {
        let mut command_lines = CommandLines::default();
        let storage = read(document, StorageConfig::COMPONENT, &mut command_lines)?;
        let scheduler = read(document, SchedulerConfig::COMPONENT, &mut command_lines)?;
        let managers = read(document, ManagerConfig::COMPONENT, &mut command_lines)?;
        let top = read(document, TopConfig::COMPONENT, &mut command_lines)?;
        let gui = read(document, GuiConfig::COMPONENT, &mut command_lines)?;
        if command_lines.0.is_empty() {
            let headers = alternatives(COMPONENTS.iter().map(|component| component.header()));
            return Err(Error::new("there are no sections").at(&document.label).hint(format_args!("add {headers}")));
        }
        check_addresses(&storage, &scheduler, &managers, &gui)?;
        check_ids(&managers)?;
        Ok(Self {
            scheduler: configs(scheduler).next(),
            object_storage_server: configs(storage).next(),
            worker_managers: configs(managers).collect(),
            top: configs(top).next(),
            gui: configs(gui).next(),
            command_lines,
        })
    }
}

fn read<T: Options>(
    document: &Document,
    component: &'static Component,
    command_lines: &mut CommandLines,
) -> Result<Sections<T>, Error> {
    let mut sections = Vec::new();
    for table in document.tables(component) {
        let mut settings = Settings::new(component, table.manager_type()?);
        table.apply(&mut settings)?;
        (component.inherit)(document, &mut settings);
        command_lines.0.push((component.command, settings.arguments()));
        sections.push((T::read(&settings)?, settings));
    }
    Ok(sections)
}

fn configs<T>(sections: Sections<T>) -> impl Iterator<Item = T> {
    sections.into_iter().map(|(config, _)| config)
}

fn check_addresses(
    storage: &Sections<StorageConfig>,
    scheduler: &Sections<SchedulerConfig>,
    managers: &Sections<ManagerConfig>,
    gui: &Sections<GuiConfig>,
) -> Result<(), Error> {
    let mut listeners = Listeners::default();
    for (storage, settings) in storage {
        listeners.claim("bind_address", "object storage", storage.bind_address.clone(), settings)?;
    }
    for (scheduler, settings) in scheduler {
        for (key, purpose, address) in scheduler.listeners() {
            listeners.claim(key, purpose, address, settings)?;
        }
        if let Some(address) = &scheduler.object_storage_address {
            listeners.check_dialled("object_storage_address", "object storage", address, settings)?;
        }
    }
    for (gui, settings) in gui {
        let WebAddress { host, port } = gui.web_address();
        let key = if gui.web_port.is_some() { "web_port" } else { "gui_address" };
        listeners.claim(key, "the GUI", Address { tls: false, host, port }, settings)?;
    }
    managers.iter().try_for_each(|(manager, settings)| {
        listeners.check_dialled("scheduler_address", "the scheduler", &manager.scheduler_address, settings)
    })
}

fn check_ids(managers: &Sections<ManagerConfig>) -> Result<(), Error> {
    for (index, (manager, settings)) in managers.iter().enumerate() {
        let is_twin = |(earlier, _): &(ManagerConfig, _)| {
            earlier.name() == manager.name() && earlier.scheduler_address == manager.scheduler_address
        };
        if let Some(id) = manager.name().filter(|_| managers[..index].iter().any(is_twin)) {
            let hint = match manager.kind {
                ManagerKind::Launching(_) => "give each its own `worker_manager_id`",
                _ => "give each its own, or leave it out to have one generated",
            };
            let cause = format!("two managers have the id {}", quoted(id));
            return Err(settings.error("worker_manager_id", cause).hint(hint));
        }
    }
    Ok(())
}
