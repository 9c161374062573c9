site_name: jaxepi
site_description: With too few tests, doses and hospital beds, what should be done, for whom, and on which day?
# So that the site can be opened from its folder, with no server.
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: { primary: blue grey }
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      execute: !ENV [RUN_NOTEBOOKS, true]
      allow_errors: false
      cache: false
      ignore_h1_titles: true
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 2
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters:
              - "!^_"
              # These serve the package itself, and are no part of the interface.
              - "!^(outcome_of|lagrangian_of|check_options|scratch_size|warm_started|for_one_solve)$"
              - "!^(local_solver|is_baseline_for|is_open_loop|learns|details|played|cut_short|code)$"
              - "!^(resume|resume_fit|check|observable|counted|guarantees_from_stock|description)$"
              - "!^(as_declared|outside_force|with_people|forced_field|(sink|reservoir)_compartments|operator|layer_operators)$"
              - "!^(within|highest_hazard|cut|is_among|depletes|moves|living|present|reproduction_numbers|is_on_all|count)$"
              - "!^(over|expiry|usable_by_day|received)$"
              - "!^(by_person|by_degree|crossed|check_plannable|closure_advice|inputs_read|readings)$"
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false }

nav:
  - Home: index.md
  - Tutorial:
      - Your first hour: tutorial.md
      - Notebooks:
          - A first plan: notebooks/1_first_plan.ipynb
          - Checking an adjoint: notebooks/2_checking_an_adjoint.ipynb
          - A parameter sweep: notebooks/3_parameter_sweep.ipynb
          - Your own model: notebooks/4_your_own_model.ipynb
          - Learned controllers: notebooks/5_learned_controllers.ipynb
          - Fit, then plan: notebooks/6_fit_then_plan.ipynb
          - A winter plan: notebooks/7_winter_plan.ipynb
          - A forecast: notebooks/8_forecast.ipynb
          - Tiers that follow the counts: notebooks/9_triggers.ipynb
  - How to:
      - Is jaxepi the right tool?: alternatives.md
      - How do I model a variant, measles or cholera?: diseases.md
      - How do I keep within the beds?: measures.md
      - How do I get a plan that can be announced?: tiers.md
      - Which option is best?: comparing.md
      - How many deaths, and at what cost?: outcomes.md
      - How do I fit to case counts?: fitting.md
      - What is to come?: forecasting.md
      - How do I allow for what I don't know?: uncertainty.md
      - How do I plan again each week?: replanning.md
      - Who, by name, should come first?: individuals.md
      - How do I plan for a whole country?: regions.md
      - Will the plan work on my network?: validation.md
      - What if my numbers were different?: sweeps.md
      - Which solver should I use?: solvers.md
      - What does the report tell me?: report.md
  - Reference:
      - Commands and their files: commands.md
      - Scenario keys: scenarios.md
      - Input files: inputs.md
      - Files of counts: counts.md
      - Models: models.md
      - The solvers' methods: methods.md
      - Python:
          - Populations: api/populations.md
          - Models: api/models.md
          - Problems: api/problems.md
          - Solvers and rules: api/solvers.md
          - Fitting, forecasts and sweeps: api/fitting.md
          - On the graph: api/graph.md
          - Files: api/files.md
      - Performance: performance.md
      - The paper: paper.md
      - Upgrading: upgrading.md
      - Architecture: architecture.md
