<?xml version="1.0" encoding="UTF-8"?>
<!-- An invented rush hour for motorway.net.xml. -->
<routes>
    <vTypeDistribution id="traffic">
        <vType id="car" tau="1.4" probability="0.9"/>
        <vType id="truck" vClass="truck" tau="1.8" maxSpeed="25" probability="0.1"/>
    </vTypeDistribution>
    <interval begin="0:00:00" end="0:20:00">
        <flow id="main1.main7.0" type="traffic" from="main1" to="main7" vehsPerHour="1560" departLane="best" departSpeed="max"/>
        <flow id="main1.branch.0" type="traffic" from="main1" to="branch" vehsPerHour="720" departLane="best" departSpeed="max"/>
        <flow id="main1.town-off.0" type="traffic" from="main1" to="town-off" vehsPerHour="420" departLane="best" departSpeed="max"/>
        <flow id="farm-on.main7.0" type="traffic" from="farm-on" to="main7" vehsPerHour="360" departLane="best" departSpeed="max"/>
        <flow id="mall-on.main7.0" type="traffic" from="mall-on" to="main7" vehsPerHour="660" departLane="best" departSpeed="max"/>
    </interval>
    <interval begin="0:20:00" end="1:00:00">
        <flow id="main1.main7.1" type="traffic" from="main1" to="main7" vehsPerHour="2600" departLane="best" departSpeed="max"/>
        <flow id="main1.branch.1" type="traffic" from="main1" to="branch" vehsPerHour="1200" departLane="best" departSpeed="max"/>
        <flow id="main1.town-off.1" type="traffic" from="main1" to="town-off" vehsPerHour="700" departLane="best" departSpeed="max"/>
        <flow id="farm-on.main7.1" type="traffic" from="farm-on" to="main7" vehsPerHour="600" departLane="best" departSpeed="max"/>
        <flow id="mall-on.main7.1" type="traffic" from="mall-on" to="main7" vehsPerHour="1100" departLane="best" departSpeed="max"/>
    </interval>
    <interval begin="1:00:00" end="1:40:00">
        <flow id="main1.main7.2" type="traffic" from="main1" to="main7" vehsPerHour="1300" departLane="best" departSpeed="max"/>
        <flow id="main1.branch.2" type="traffic" from="main1" to="branch" vehsPerHour="600" departLane="best" departSpeed="max"/>
        <flow id="main1.town-off.2" type="traffic" from="main1" to="town-off" vehsPerHour="350" departLane="best" departSpeed="max"/>
        <flow id="farm-on.main7.2" type="traffic" from="farm-on" to="main7" vehsPerHour="300" departLane="best" departSpeed="max"/>
        <flow id="mall-on.main7.2" type="traffic" from="mall-on" to="main7" vehsPerHour="550" departLane="best" departSpeed="max"/>
    </interval>
</routes>
