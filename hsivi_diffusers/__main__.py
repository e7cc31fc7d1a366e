from hsivi_diffusers.commands import main

raise SystemExit(main())
