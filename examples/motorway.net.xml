<?xml version="1.0" encoding="UTF-8"?>
<!-- An invented motorway with a fork, two on-ramps and an exit, built by netconvert. -->
<net version="1.20" limitTurnSpeed="5.50">
    <location netOffset="0.00,0.00" convBoundary="0.00,-1500.00,7000.00,0.00" origBoundary="0.00,-1500.00,7000.00,0.00" projParameter="!"/>
    <edge id="branch" from="j3" to="south" priority="-1">
        <lane id="branch_0" index="0" speed="27.78" length="1984.94" shape="3003.12,-10.92 4296.37,-1503.14"/>
        <lane id="branch_1" index="1" speed="27.78" length="1984.94" shape="3005.53,-8.83 4298.79,-1501.05"/>
    </edge>
    <edge id="farm-on" from="farm" to="j1" priority="-1">
        <lane id="farm-on_0" index="0" speed="16.67" length="426.89" shape="1100.72,-201.43 1479.50,-12.04"/>
    </edge>
    <edge id="main1" from="west" to="j1" priority="-1">
        <lane id="main1_0" index="0" speed="33.33" length="1487.16" shape="0.00,-8.00 1479.30,-8.00"/>
        <lane id="main1_1" index="1" speed="33.33" length="1487.16" shape="0.00,-4.80 1479.30,-4.80"/>
        <lane id="main1_2" index="2" speed="33.33" length="1487.16" shape="0.00,-1.60 1479.30,-1.60"/>
    </edge>
    <edge id="main2" from="j1" to="j2" priority="-1">
        <lane id="main2_0" index="0" speed="33.33" length="225.07" acceleration="1" shape="1483.06,-11.20 1696.00,-11.20"/>
        <lane id="main2_1" index="1" speed="33.33" length="225.07" shape="1483.06,-8.00 1696.00,-8.00"/>
        <lane id="main2_2" index="2" speed="33.33" length="225.07" shape="1483.06,-4.80 1696.00,-4.80"/>
        <lane id="main2_3" index="3" speed="33.33" length="225.07" shape="1483.06,-1.60 1696.00,-1.60"/>
    </edge>
    <edge id="main3" from="j2" to="j3" priority="-1">
        <lane id="main3_0" index="0" speed="33.33" length="1300.00" shape="1704.00,-8.00 2998.02,-8.00"/>
        <lane id="main3_1" index="1" speed="33.33" length="1300.00" shape="1704.00,-4.80 2998.02,-4.80"/>
        <lane id="main3_2" index="2" speed="33.33" length="1300.00" shape="1704.00,-1.60 2998.02,-1.60"/>
    </edge>
    <edge id="main4" from="j3" to="j4" priority="-1">
        <lane id="main4_0" index="0" speed="33.33" length="1210.59" shape="3007.37,-4.80 4202.95,-4.80"/>
        <lane id="main4_1" index="1" speed="33.33" length="1210.59" shape="3007.37,-1.60 4202.95,-1.60"/>
    </edge>
    <edge id="main5" from="j4" to="j5" priority="-1">
        <lane id="main5_0" index="0" speed="33.33" length="790.83" shape="4212.17,-4.80 4990.82,-4.80"/>
        <lane id="main5_1" index="1" speed="33.33" length="790.83" shape="4212.17,-1.60 4990.82,-1.60"/>
    </edge>
    <edge id="main6" from="j5" to="j6" priority="-1">
        <lane id="main6_0" index="0" speed="33.33" length="90.32" acceleration="1" shape="4996.50,-8.00 5076.00,-8.00"/>
        <lane id="main6_1" index="1" speed="33.33" length="90.32" shape="4996.50,-4.80 5076.00,-4.80"/>
        <lane id="main6_2" index="2" speed="33.33" length="90.32" shape="4996.50,-1.60 5076.00,-1.60"/>
    </edge>
    <edge id="main7" from="j6" to="east" priority="-1">
        <lane id="main7_0" index="0" speed="33.33" length="1920.00" shape="5084.00,-4.80 7000.00,-4.80"/>
        <lane id="main7_1" index="1" speed="33.33" length="1920.00" shape="5084.00,-1.60 7000.00,-1.60"/>
    </edge>
    <edge id="mall-on" from="mall" to="j5" priority="-1">
        <lane id="mall-on_0" index="0" speed="16.67" length="381.34" shape="4701.02,-251.23 4991.30,-9.33"/>
    </edge>
    <edge id="town-off" from="j4" to="town" priority="-1">
        <lane id="town-off_0" index="0" speed="16.67" length="281.49" shape="4211.13,-8.54 4449.18,-151.37"/>
    </edge>
    <junction id="east" type="dead_end" x="7000.00" y="0.00" incLanes="main7_0 main7_1" intLanes="" shape="7000.00,-6.40 7000.00,0.00"/>
    <junction id="farm" type="dead_end" x="1100.00" y="-200.00" incLanes="" intLanes="" shape="1100.00,-200.00 1101.43,-202.86"/>
    <junction id="j1" type="priority" x="1500.00" y="0.00" incLanes="farm-on_0 main1_0 main1_1 main1_2" intLanes="" shape="1483.06,0.00 1483.06,-12.80 1480.21,-13.47 1478.78,-10.61 1479.30,-9.60 1479.30,0.00">
        <request index="0" response="0000" foes="0000"/>
        <request index="1" response="0000" foes="0000"/>
        <request index="2" response="0000" foes="0000"/>
        <request index="3" response="0000" foes="0000"/>
    </junction>
    <junction id="j2" type="priority" x="1700.00" y="0.00" incLanes="main2_0 main2_1 main2_2 main2_3" intLanes="" shape="1704.00,0.00 1704.00,-9.60 1696.00,-12.80 1696.00,0.00">
        <request index="0" response="000" foes="000"/>
        <request index="1" response="000" foes="000"/>
        <request index="2" response="000" foes="000"/>
    </junction>
    <junction id="j3" type="priority" x="3000.00" y="0.00" incLanes="main3_0 main3_1 main3_2" intLanes="" shape="3007.37,0.00 3007.37,-6.40 3006.74,-7.78 3001.91,-11.97 2998.02,-9.60 2998.02,0.00">
        <request index="0" response="0000" foes="0000"/>
        <request index="1" response="0000" foes="0000"/>
        <request index="2" response="0000" foes="0000"/>
        <request index="3" response="0000" foes="0000"/>
    </junction>
    <junction id="j4" type="priority" x="4200.00" y="0.00" incLanes="main4_0 main4_1" intLanes="" shape="4212.17,0.00 4212.17,-6.40 4211.95,-7.17 4210.31,-9.92 4202.95,-6.40 4202.95,0.00">
        <request index="0" response="000" foes="000"/>
        <request index="1" response="000" foes="000"/>
        <request index="2" response="000" foes="000"/>
    </junction>
    <junction id="j5" type="priority" x="5000.00" y="0.00" incLanes="mall-on_0 main5_0 main5_1" intLanes="" shape="4996.50,0.00 4996.50,-9.60 4992.33,-10.56 4990.28,-8.10 4990.82,-6.40 4990.82,0.00">
        <request index="0" response="000" foes="000"/>
        <request index="1" response="000" foes="000"/>
        <request index="2" response="000" foes="000"/>
    </junction>
    <junction id="j6" type="priority" x="5080.00" y="0.00" incLanes="main6_0 main6_1 main6_2" intLanes="" shape="5084.00,0.00 5084.00,-6.40 5076.00,-9.60 5076.00,0.00">
        <request index="0" response="00" foes="00"/>
        <request index="1" response="00" foes="00"/>
    </junction>
    <junction id="mall" type="dead_end" x="4700.00" y="-250.00" incLanes="" intLanes="" shape="4700.00,-250.00 4702.05,-252.46"/>
    <junction id="south" type="dead_end" x="4300.00" y="-1500.00" incLanes="branch_0 branch_1" intLanes="" shape="4295.16,-1504.19 4300.00,-1500.00"/>
    <junction id="town" type="dead_end" x="4450.00" y="-150.00" incLanes="town-off_0" intLanes="" shape="4448.35,-152.74 4450.00,-150.00"/>
    <junction id="west" type="dead_end" x="0.00" y="0.00" incLanes="" intLanes="" shape="0.00,0.00 0.00,-9.60"/>
    <connection from="farm-on" to="main2" fromLane="0" toLane="0" dir="s" state="M"/>
    <connection from="main1" to="main2" fromLane="0" toLane="1" dir="s" state="M"/>
    <connection from="main1" to="main2" fromLane="1" toLane="2" dir="s" state="M"/>
    <connection from="main1" to="main2" fromLane="2" toLane="3" dir="s" state="M"/>
    <connection from="main2" to="main3" fromLane="1" toLane="0" dir="s" state="M"/>
    <connection from="main2" to="main3" fromLane="2" toLane="1" dir="s" state="M"/>
    <connection from="main2" to="main3" fromLane="3" toLane="2" dir="s" state="M"/>
    <connection from="main3" to="branch" fromLane="0" toLane="0" dir="r" state="M"/>
    <connection from="main3" to="branch" fromLane="1" toLane="1" dir="r" state="M"/>
    <connection from="main3" to="main4" fromLane="1" toLane="0" dir="s" state="M"/>
    <connection from="main3" to="main4" fromLane="2" toLane="1" dir="s" state="M"/>
    <connection from="main4" to="town-off" fromLane="0" toLane="0" dir="R" state="M"/>
    <connection from="main4" to="main5" fromLane="0" toLane="0" dir="s" state="M"/>
    <connection from="main4" to="main5" fromLane="1" toLane="1" dir="s" state="M"/>
    <connection from="main5" to="main6" fromLane="0" toLane="1" dir="s" state="M"/>
    <connection from="main5" to="main6" fromLane="1" toLane="2" dir="s" state="M"/>
    <connection from="main6" to="main7" fromLane="1" toLane="0" dir="s" state="M"/>
    <connection from="main6" to="main7" fromLane="2" toLane="1" dir="s" state="M"/>
    <connection from="mall-on" to="main6" fromLane="0" toLane="0" dir="s" state="M"/>
</net>
